description: Three made-up model providers. Each runs several calls at once and drops them when it fails.
arrival_rate: 900/min
accepts_when_down: false
nodes:
  - &provider
    name: openai/large
    address: https://east.example.com/v1
    service_time: 1.8s
    servers: 24
    queue_limit: 100
    on_failure: flush
    availability: 99.5%
    mttr: 25min
  - <<: *provider
    name: azure/large
    address: https://west.example.com/v1
    service_time: 2.2s
    availability: 99.9%
  - <<: *provider
    name: hosted_vllm/large
    address: http://10.0.2.1:8000/v1
    service_time: 3s
    servers: 16
    mttr: 2h
