description: >-
  Thesis section 2.9. Only the waiting room fails: its jobs are lost, and the one in service runs on.
kind: modulated
states:
  - {name: up, arrival_rate: 2, service_rate: 3.5}
  - {name: down, arrival_rate: 0, service_rate: 3.5}
transitions:
  - {from: up, to: down, rate: 0.2, effect: flush_waiting}
  - {from: down, to: up, rate: 0.9}
