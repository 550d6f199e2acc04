"""Train or emulate, then test. ``python train.py --help`` shows examples."""

from airfc_lightning.cli.train import main

if __name__ == "__main__":
    main()
