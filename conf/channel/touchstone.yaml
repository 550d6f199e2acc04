# @package _global_
channel:
  _target_: airfc_lightning.TouchstoneChannel
  path: ???
  tx_ports: ???  # a list, counted from 1
  rx_ports: ???  # the other ports, in order, are the surface's elements
  carrier_hz: null  # needed if the file has several frequencies
  subcarrier: null  # frequencies to take as subcarriers: all, or a list counted from 0
  prefix_s: null  # a fourteenth of a symbol
  coupling: true  # false ignores it
  reference_ohm: 50  # the antennas' terminations, and what v refers to
  gain_db: 0
  bandwidth_hz: null

ris:
  M: null  # the file sets it
