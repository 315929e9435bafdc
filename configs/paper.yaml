# The paper's tracking experiment, written out. `torch6d run` with no file does the same.
version: 1
radio:
  carrier_hz: 30e9
  subcarriers: 100
  subcarrier_spacing_hz: 120e3
  transmissions: 20
  power_dbm: 5
  noise_density_dbm_hz: -173.855
  noise_figure_db: 10
  noise_bandwidth_hz: 100e6
anchor_array: {shape: [8, 8]}
device_array: {shape: [4, 4]}
anchors:
  - {position_m: [5, 0, 0], yaw_pitch_roll_deg: [0, 15, 0]}
  - {position_m: [0, 5, 0], yaw_pitch_roll_deg: [-30, 15, 0]}
route:
  position_m: [-5, -5, 0]
  yaw_pitch_roll_deg: [20, -30, 0]
  step_s: 0.5
  segments:
    - {steps: 20, velocity_m_s: [0.5, 0, 0], turn_rate_deg_s: [0, 0, 45]}
    - {steps: 20, velocity_m_s: [0, 0.5, 0]}
    - {steps: 20, velocity_m_s: [-0.5, 0, 0.5], turn_rate_deg_s: [0, 0, 45]}
    - {steps: 20, velocity_m_s: [0.5, 0.5, 0]}
    - {steps: 20, velocity_m_s: [0, -0.5, 0], turn_rate_deg_s: [0, 0, 45]}
    - {steps: 20, velocity_m_s: [-0.5, 0, -0.5], turn_rate_deg_s: [0, 0, 45]}
process_std: {translation_m: 0.02, rotation_rad: 0.005}
prior_std: {translation_m: 0.3, rotation_rad: 0.05}
