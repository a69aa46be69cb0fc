# Any model of braindecode that reads single epochs. It needs the `braindecode` extra.
name: braindecode-${.net.name}
net:  # Any further key is an argument of the class.
  _target_: hypnotorch.models.BraindecodeModel
  name: null  # a class of braindecode.models, such as AttnSleep
  pretrained: null  # a Hub id or a folder of braindecode's, whose weights it starts from

channels: [EEG Fpz-Cz]
