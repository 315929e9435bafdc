# The paper's first anchor alone, with an unknown clock. `torch6d bound` shows what one scatterer makes observable.
version: 1
radio: {power_dbm: 20, noise_bandwidth_hz: 100e6}
clock_bias: true
anchors:
  - {position_m: [5, 0, 0], yaw_pitch_roll_deg: [0, 15, 0]}
impairments:
  scatterers:
    - [0, -8, 2]
route:
  position_m: [-5, -5, 0]
  yaw_pitch_roll_deg: [20, -30, 0]
  step_s: 0.5
  segments:
    - {steps: 20, velocity_m_s: [0, 0.5, 0]}
