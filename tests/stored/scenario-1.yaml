# A robot under three ceiling anchors of two sizes, with an unknown clock and a free element layout.
version: 1
radio: {carrier_hz: 28e9, subcarriers: 256, transmissions: 16, power_dbm: -15}
clock_bias: true
anchors:
  - {position_m: [0, 0, 6], yaw_pitch_roll_deg: [40, 20, 0]}
  - {position_m: [30, 0, 6], yaw_pitch_roll_deg: [140, 20, 0]}
  - {position_m: [15, 25, 6], yaw_pitch_roll_deg: [-90, 20, 0], array: {shape: [4, 8]}}
device_array:
  # The corners of a 5 mm cube: with no plane, it has no blind direction and no mirror image.
  elements_m:
    - [-0.0025, -0.0025, -0.0025]
    - [-0.0025, -0.0025, 0.0025]
    - [-0.0025, 0.0025, -0.0025]
    - [-0.0025, 0.0025, 0.0025]
    - [0.0025, -0.0025, -0.0025]
    - [0.0025, -0.0025, 0.0025]
    - [0.0025, 0.0025, -0.0025]
    - [0.0025, 0.0025, 0.0025]
route:
  position_m: [8, 6, 0.5]
  step_s: 0.25
  segments:
    - {steps: 40, velocity_m_s: [1.2, 0, 0]}
    - {steps: 40, velocity_m_s: [1.2, 0, 0], turn_rate_deg_s: [0, 0, 18]}
    - {steps: 40, velocity_m_s: [1.2, 0, 0]}
process_std: {translation_m: [0.02, 0.01, 0.002], rotation_rad: [0.001, 0.001, 0.005]}
