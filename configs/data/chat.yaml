# The Childhood Adenotonsillectomy Trial, all three parts.
defaults:
  - cohort
  - _self_

name: chat
about:
  title: CHAT
  cite: Marcus et al. 2013 and Zhang et al. 2018
  licence: NSRR's data use agreement
  page: https://sleepdata.org/datasets/chat
  nights: 1639
  people: 1232
  checked: a real scoring of another cohort in NSRR's older form
recordings: 'polysomnography/edfs/(?P<visit>baseline|followup|nonrandomized)/(?P<night>chat-[a-z-]+(?P<id>\d+))\.edf'
hypnograms: ['polysomnography/annotations-events-nsrr/{visit}/{night}-nsrr.xml']
subject: 'chat-{id}'
