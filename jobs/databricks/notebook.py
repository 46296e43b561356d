# Databricks notebook source
# MAGIC %md
# MAGIC # FaStR: a smooth time curve for each user and item
# MAGIC Needs a cluster in dedicated access mode, with `fastr-spark` as a library.
# MAGIC With `input_table` empty it runs on simulated ratings.

# COMMAND ----------

dbutils.widgets.text("input_table", "", "Table with user, item, ts and y")
dbutils.widgets.text("volume", "/Volumes/main/default/fastr", "Folder for the model")
dbutils.widgets.text("effects", "main.default.fastr", "Prefix of the effects tables")
dbutils.widgets.text("simulated_rows", "1000000", "Rows to simulate")
volume = dbutils.widgets.get("volume")

# COMMAND ----------

from fastr_spark import FaStR, FaStRModel, simulate

if table := dbutils.widgets.get("input_table"):
    ratings = spark.table(table)
else:
    rows = int(dbutils.widgets.get("simulated_rows"))
    process = simulate.movies(users=rows // 100, items=rows // 500)
    ratings = process.spark(spark, rows).select("user", "item", "ts", "y")
train, test = ratings.randomSplit([0.9, 0.1], seed=0)

# COMMAND ----------

estimator = FaStR(labelCol="y", userCol="user", itemCol="item", timeCol="ts")
model = estimator.setWorkDir(f"{volume}/work").fit(train)
displayHTML(model.summary._repr_html_())
print(model.evaluate(test))

# COMMAND ----------

display(model.plot("s(ts)"))
display(model.plot("vc(s(ts), by=item)"))

# COMMAND ----------

model.write().overwrite().save(f"{volume}/model")
model.writeEffects(table=dbutils.widgets.get("effects"))

# COMMAND ----------

saved = FaStRModel.load(f"{volume}/model")
users = ratings.select("user").distinct().limit(5)
latest = ratings.agg({"ts": "max"}).first()[0]
display(saved.recommend(users, k=3, time=latest, exclude=train))
