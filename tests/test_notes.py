from helpers import noise, write_edf

from hypnotorch.notes import Note, merge_alike, merge_over_nights


def flat(label, n_epochs):
    return Note("flat", f"'{label}' is flat in {n_epochs} epochs.", lead=label)


def test_two_notes_of_a_kind_stay_and_three_become_one():
    notes = [flat("C3", 4), flat("C4", 5), flat("O1", 6)]
    assert merge_alike(notes[:2]) == notes[:2]
    assert merge_alike([*notes, "No start time."]) == [
        "'C3' is flat in 4 epochs. There are 2 more like it, for 'C4' and 'O1'.",
        "No start time.",
    ]


def test_a_note_that_nights_share_is_said_once():
    lines = merge_over_nights({name: [flat("C3", 4)] for name in "abc"})
    assert lines == ["3 nights (a, b and c): 'C3' is flat in 4 epochs."]


def test_a_note_whose_figures_differ_between_nights_says_whose_they_are():
    notes = {name: [flat("C3", count)] for count, name in enumerate("abc", start=4)}
    assert merge_over_nights(notes) == [
        "3 nights (a, b and c): 'C3' is flat in 4 epochs. (These details are from a.)"
    ]
    del notes["c"]
    assert merge_over_nights(notes) == [f"a: {flat('C3', 4)}", f"b: {flat('C3', 5)}"]


def test_prepare_says_what_became_of_each_usual_channel(cli, tmp_path):
    write_edf("psg/a.edf", {"C3-M2": noise(60)})
    (tmp_path / "psg/a.txt").write_text("W\nN1\n")
    said = cli("prepare", "model=chambon", "data=folder", "data.root=psg").err
    assert "It reads 'C3-M2' in place of 'EEG Fpz-Cz'. It does without 'EEG Pz-Oz'." in said
