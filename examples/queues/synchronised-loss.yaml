description: >-
  Thornley, section 3. Each breakdown takes a job with it.
kind: multiprocessor
processors: 3
queue_limit: 12
arrival_rate: 3
service_rate: 1.5
failure_rate: 0.25
repair_rate: 1.2
idle_processors_fail: true
breakdown_removes: any
