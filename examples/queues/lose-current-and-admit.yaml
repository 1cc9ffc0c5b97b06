description: >-
  Thesis section 2.7. A failure destroys the job in service, and jobs go on arriving during the repair.
kind: modulated
states:
  - {name: up, arrival_rate: 2, service_rate: 3.5}
  - {name: down, arrival_rate: 0.7, service_rate: 0}
transitions:
  - {from: up, to: down, rate: 0.2, effect: lose_current}
  - {from: down, to: up, rate: 0.9}
