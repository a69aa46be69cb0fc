name: mlflow
project: hypnotorch  # MLflow's experiment
tracking_uri: null  # null: MLFLOW_TRACKING_URI, or else logs/mlflow/mlflow.db
group: null  # null: the sweep, if there is one
