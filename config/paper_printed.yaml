# The paper's example as printed. It is infeasible: from the start, x1 reaches 1.76 whatever the
# input, so a run ends with that reason. See paper.yaml for the numbers that work.
dt: 0.1
states: [x1, x2]
inputs: [u]
model:
  A: [[1.2, 1.5], [0, 1.3]]
  B: [[0], [1]]
constraints:
  state: {lower: [-1, -1], upper: [1, 3]}
  input: {lower: [-4], upper: [1]}
cost: {Q: [10, 10], R: [2]}
horizon: 3
uncertainty:
  - lipschitz: 0.05
simulation:
  plant: paper
  start: [-1, 2]
  steps: 40
  samples: 30
  query_points: [[-1, 2], [1, 1], [-1, 1], [-2, -1]]
