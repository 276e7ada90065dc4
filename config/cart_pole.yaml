# A 1 kg cart under an upright 0.1 kg pole of 1 m. The model is its linearisation.
dt: 0.05
states: [position, speed, angle, rate]
inputs: [force]
model:
  continuous: true
  A: [[0, 1, 0, 0], [0, 0, -0.7178, 0], [0, 0, 0, 1], [0, 0, 15.79, 0]]
  B: [[0], [0.9756], [0], [-1.463]]
constraints:
  state: {lower: [-2.4, -3, -0.21, -2], upper: [2.4, 3, 0.21, 2]}
  input: {lower: [-10], upper: [10]}
cost: {Q: [1, 1, 10, 1], R: [0.1]}
horizon: 20
uncertainty:
  # The unknown accelerations of the pole and of the cart, and then how each varies within a step.
  # The lengths of the directions are chosen so that one list of slopes suits all four.
  - direction: [[0, 0, 0.025, 1], [0.009, 0.36, 0, 0], [0, 0, 0.0075, 0], [0.0018, 0, 0, 0]]
    depends_on: [angle, rate, force]
    lipschitz: [0.29, 0.013, 0.0035]
    known: [{at: [0, 0, 0], value: [0, 0, 0, 0]}]
simulation: {plant: cart_pole, start: [-1.5, 0, 0.1, 0], steps: 140, samples: 1500}
