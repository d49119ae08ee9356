# @package published.ishii_shimada
# Ishii & Shimada (2012): estimates, and their 95% intervals. BR is the share of black-eye beans.
table_s1:
  azuki: {r_x: 3.21, r_y: 3.31, c_x: 0.029, c_y: 0.062, b_x: 1.40, b_y: 1.16, alpha_xy: 3.72, alpha_yx: 0.76}
  black_eye: {r_x: 3.22, r_y: 3.58, c_x: 0.029, c_y: 0.096, b_x: 1.28, b_y: 1.13, alpha_xy: 4.19, alpha_yx: 1.61}
table_s1_intervals:
  azuki:
    r_x: [3.06, 3.38]
    r_y: [3.01, 3.68]
    c_x: [0.024, 0.037]
    c_y: [0.040, 0.102]
    b_x: [1.33, 1.47]
    b_y: [1.08, 1.25]
    alpha_xy: [3.27, 4.26]
    alpha_yx: [0.63, 0.91]
  black_eye:
    r_x: [3.06, 3.43]
    r_y: [3.26, 3.92]
    c_x: [0.023, 0.039]
    c_y: [0.064, 0.148]
    b_x: [1.20, 1.36]
    b_y: [1.07, 1.19]
    alpha_xy: [3.59, 4.69]
    alpha_yx: [1.35, 1.93]
table_s2:
  br_02:
    azuki: {a_x: 0.097, a_y: 0.084, m: 0.509, U: 0.284}
    black_eye: {a_x: 0.118, a_y: 0.083, m: 0.514, U: 0.292}
  br_05:
    azuki: {a_x: 0.767, a_y: 0.759, m: 0.911, U: 0.290}
    black_eye: {a_x: 0.779, a_y: 0.678, m: 0.897, U: 0.275}
  br_08:
    azuki: {a_x: 0.738, a_y: 0.724, m: 0.850, U: 0.391}
    black_eye: {a_x: 0.788, a_y: 0.700, m: 0.851, U: 0.359}
table_s2_intervals:
  br_02:
    azuki: {a_x: [0.039, 0.130], a_y: [0.039, 0.128], m: [0.339, 0.571], U: [0.225, 0.342]}
    black_eye: {a_x: [0.058, 0.136], a_y: [0.054, 0.131], m: [0.380, 0.545], U: [0.258, 0.339]}
  br_05:
    azuki: {a_x: [0.445, 0.968], a_y: [0.453, 0.970], m: [0.813, 0.962], U: [0.239, 0.365]}
    black_eye: {a_x: [0.441, 0.890], a_y: [0.429, 0.869], m: [0.791, 0.926], U: [0.229, 0.326]}
  br_08:
    azuki: {a_x: [0.490, 0.889], a_y: [0.527, 0.915], m: [0.786, 0.892], U: [0.358, 0.442]}
    black_eye: {a_x: [0.572, 0.915], a_y: [0.568, 0.889], m: [0.790, 0.880], U: [0.329, 0.398]}
