# The indoor factory of 3GPP TR 38.901: 18 anchors under the roof, and a vehicle with a new route in every run.
# Clutter blocks some links, and the trackers are not told which. docs/factory.md has the model and every key.
version: 1
factory:
  kind: InF-SH  # InF-DH is the smaller hall with dense clutter
  vehicle: {steps: 120, step_s: 0.5, speed_m_s: 1.5}
radio:
  carrier_hz: 3.5e9
  subcarriers: 3276  # 100 MHz
  subcarrier_spacing_hz: 30e3
  transmissions: 8
  # Paths are drawn at their bound, with no diffuse multipath. So low a power stands in for that.
  power_dbm: -15
  noise_figure_db: 9
anchor_array: {shape: [4, 4]}
device_array: {shape: [2, 2]}
