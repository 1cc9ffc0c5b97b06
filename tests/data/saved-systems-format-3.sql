BEGIN TRANSACTION;
CREATE TABLE apportion_systems (
	id VARCHAR(32) NOT NULL, 
	format INTEGER NOT NULL, 
	document TEXT NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "apportion_systems" VALUES('bc56b117a0eaed1025dd1d7487f6291d',3,'{"arrival_rate":40.0,"currency":"$","nodes":[{"cores":2.0,"cost":0.00010555555555555555,"kind":"pod","max_count":9,"measured_up_to":25.0,"min_count":0,"name":"pod-1","service_rate":20.0},{"cores":2.0,"cost":0.00010555555555555555,"kind":"pod","max_count":9,"measured_up_to":25.0,"min_count":0,"name":"pod-2","service_rate":20.0},{"cost_per_job":0.002,"degraded":{"failure_rate":5.787037037037037e-06,"repair_rate":0.0008333333333333334,"speed":0.5},"max_rate":5.0,"name":"gpu","rate_window":60.0,"servers":64,"service_rate":1.0,"slowdown":{"64":6.0,"8":1.5}},{"cores":8.0,"cost":0.0003333333333333333,"count":0,"max_count":3,"min_count":0,"name":"big","service_rate":20.0}],"shared_failures":[{"failure_rate":3.168808781402895e-08,"name":"zone","nodes":["big","pod-1","pod-2"],"repair_cv":1.0,"repair_rate":0.0001388888888888889}],"strategy":"selective","time_unit":"s"}');
INSERT INTO "apportion_systems" VALUES('f5c57956c152b86dbc2679cd8bbaeaf0',3,'{"arrival_rate":1.0,"balancer":"traefik","dispatch":"least_time","nodes":[{"kind":"web","name":"x","service_rate":4.0},{"kind":"web","name":"y","service_rate":4.0}],"retry_posts":false,"strategy":"selective","time_unit":"s"}');
COMMIT;
