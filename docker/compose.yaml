# A standalone master and two workers that share /shared. docs/clusters.md shows how to use it.
x-node: &node
  image: fastr-spark
  volumes: ["shared:/shared"]

x-worker: &worker
  <<: *node
  command: spark-class org.apache.spark.deploy.worker.Worker --cores 1 --memory 2g spark://master:7077
  depends_on: [master]
  pull_policy: never

services:
  master:
    <<: *node
    build: { context: .., dockerfile: docker/Dockerfile }
    hostname: master
    command: spark-class org.apache.spark.deploy.master.Master --host master --port 7077
    ports: ["127.0.0.1:8080:8080"]
  worker-1: *worker
  worker-2: *worker

volumes:
  shared:
