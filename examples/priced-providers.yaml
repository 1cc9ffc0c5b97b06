# An owned GPU server, and two providers that charge for each request.
arrival_rate: 400/min
nodes:
  - {name: gpu, servers: 32, service_time: 7s, cost: $12/h}
  - {name: quick, servers: 1000, service_time: 4s, max_rate: 250/min, cost_per_job: $0.009}
  - {name: cheap, servers: 1000, service_time: 5s, max_rate: 166/min, cost_per_job: $0.005}
