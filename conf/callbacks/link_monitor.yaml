link_monitor:
  _target_: airfc_lightning.training.LinkMonitor
