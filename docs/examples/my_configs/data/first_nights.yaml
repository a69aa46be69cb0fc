_target_: first_nights.FirstNights
name: first_nights
root: data/simulated
pattern: SC4??1*-PSG.edf
