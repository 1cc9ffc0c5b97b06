description: >-
  Thesis section 2.11. A paused server admits and keeps jobs; going off destroys them all.
kind: modulated
states:
  - {name: up, arrival_rate: 2, service_rate: 4}
  - {name: paused, arrival_rate: 1.2, service_rate: 0}
  - {name: "off", arrival_rate: 0, service_rate: 0}
transitions:
  - {from: up, to: paused, rate: 0.3}
  - {from: up, to: "off", rate: 0.1, effect: flush}
  - {from: paused, to: up, rate: 1.5}
  - {from: paused, to: "off", rate: 0.2, effect: flush}
  - {from: "off", to: up, rate: 0.8}
  - {from: "off", to: paused, rate: 0.4}
