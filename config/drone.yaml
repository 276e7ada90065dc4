# The position loop of a drone, whose inputs are accelerations on top of hovering. The model is
# three double integrators. It learns drag, 0.15 v |v|, and ground effect, 1.5 exp(-height / 0.25).
dt: 0.05
states: [x, y, height, vx, vy, vz]
inputs: [ax, ay, az]
model:
  continuous: true
  A:
    - [0, 0, 0, 1, 0, 0]
    - [0, 0, 0, 0, 1, 0]
    - [0, 0, 0, 0, 0, 1]
    - [0, 0, 0, 0, 0, 0]
    - [0, 0, 0, 0, 0, 0]
    - [0, 0, 0, 0, 0, 0]
  B: [[0, 0, 0], [0, 0, 0], [0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
equilibrium: # az cancels the ground effect at 1 m; in full, as the last known point claims that
  state: [0, 0, 1, 0, 0, 0]
  input: [0, 0, -0.027473458333101268]
constraints:
  state: {lower: [-2, -2, 0.05, -2, -2, -1.5], upper: [2, 2, 2, 2, 2, 1.5]}
  input: {lower: [-4, -4, -4], upper: [4, 4, 4]}
cost: {Q: [4, 4, 10, 1, 1, 2], R: [1, 1, 1]}
horizon: 15
uncertainty:
  # One block per axis. An unknown acceleration changes the speed, and the position by about dt / 2
  # times as much. The second, short direction covers how that acceleration varies within a step.
  - direction: [[0.025, 0, 0, 1, 0, 0], [0.009, 0, 0, 0, 0, 0]]
    depends_on: [vx, ax]
    lipschitz: [0.032, 0.0008]
    known: [{at: [0, 0], value: [0, 0]}]
  - direction: [[0, 0.025, 0, 0, 1, 0], [0, 0.009, 0, 0, 0, 0]]
    depends_on: [vy, ay]
    lipschitz: [0.032, 0.0008]
    known: [{at: [0, 0], value: [0, 0]}]
  - direction: [[0, 0, 0.025, 0, 0, 1], [0, 0, 0.01, 0, 0, 0]]
    depends_on: [height, vz, az]
    lipschitz: [0.29, 0.031, 0.00073]
    known: [{at: [1, 0, -0.027473458333101268], value: [0, 0]}]
simulation:
  plant: drone
  start: [-1.5, -1.5, 1, 0, 0, 0]
  steps: 400
  samples: 1500
  setpoints:
    - {time: 0, state: {x: 1.5, y: -1.5, height: 1.6}}
    - {time: 5, state: {x: 1.5, y: 1.5, height: 0.15}}
    - {time: 10, state: {x: -1.5, y: 1.5, height: 1.2}}
    - {time: 15, state: {x: 0, y: 0, height: 1}}
