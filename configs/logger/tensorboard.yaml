# Event files in the run's folder, under tensorboard/.
name: tensorboard
