# A nightly fit, as a Databricks Asset Bundle. From this folder:
#   databricks bundle deploy --var input=main.shop.ratings --var volume=/Volumes/main/shop/fastr
bundle:
  name: fastr

variables:
  input:
    description: The table to fit, with the columns user, item, ts and y.
    default: main.default.ratings
  effects:
    description: The prefix of the effects tables.
    default: main.default.fastr
  volume:
    description: A folder in a volume, for the model, its checkpoints and the run summary.
    default: /Volumes/main/default/fastr
  node_type:
    description: The machines to use. This one is AWS's.
    default: m6id.2xlarge

sync:
  paths:
    - ..

artifacts:
  wheels:
    type: whl
    build: python build_wheels.py dist
    files:
      - source: ./dist/*.whl

resources:
  jobs:
    nightly:
      name: fastr-nightly
      schedule:
        quartz_cron_expression: 0 30 2 * * ?
        timezone_id: UTC
        pause_status: PAUSED
      max_concurrent_runs: 1
      tasks:
        - task_key: fit
          max_retries: 2
          new_cluster:
            spark_version: 16.4.x-cpu-ml-scala2.12
            node_type_id: ${var.node_type}
            num_workers: 2
            data_security_mode: SINGLE_USER
          # In this order. Else the second would bring the published Petastorm, and its pyspark.
          libraries:
            - whl: ./dist/petastorm-*.whl
            - whl: ./dist/fastr_spark-*.whl
          spark_python_task:
            python_file: ../fit.py
            parameters:
              - --input=table:${var.input}
              - --label=y
              - --user=user
              - --item=item
              - --time=ts
              - --model=${var.volume}/model
              - --initial-model=${var.volume}/model
              - --on-drift=error
              - --effects=table:${var.effects}
              - --mode=append
              # A retry, or a second run on the same day, replaces that day's rows.
              - --run-id={{job.start_time.iso_date}}
              - --keep=30
              - --summary=${var.volume}/last-run.json

targets:
  default:
    default: true
