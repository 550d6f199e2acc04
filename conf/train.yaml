defaults:
  - command
  - run
  - _self_
  - experiment: null

hydra:
  help:
    template: |
      Train a network through a wireless link, or fit the link to a trained layer; then test it.

      Examples:
        airfc-train mode=distributed ris.L=5
        airfc-train mode=emulation solver=joint solver.objective=task link.P_max_db=-10
        airfc-train channel=file channel.path=room.mat link.noise_db=-137
        airfc-train resume=RUN/checkpoints/last.ckpt
        airfc-train -m hydra/launcher=stacked link.P_max_db=-20,-10,0,10 seed=0,1,2

      Choices (group=choice):
        mode            centralized, distributed, adaptive, emulation, coded, digital
        data            auto, mnist, fashion_mnist, mnist_sample, fashion_mnist_sample, image_folder
        ris             unit, relaxed, fixed, quantized, coupled, connected, active, table,
                        random, none
        medium          parallel, cascade, direct
        channel         rician, geometric, indoor, outdoor, file, touchstone, sim
        solver          alternating, joint
        logger          csv, wandb, tensorboard
        callbacks       early_stopping, model_checkpoint, lr_monitor, link_monitor; or [a,b]
        experiment      quick, first_figure, paper, or your own in ./conf/experiment
        hydra/launcher  basic, stacked, joblib, submitit_slurm, submitit_local

      Common keys (key=value): ris.L, ris.M, link.P_max_db, link.noise_db, channel.K_db, seed,
      test.draws, trainer.max_epochs, hydra.run.dir. --cfg job prints every key of one run;
      --hydra-help lists the flags.
