"""One night's stages in every form that is read."""

import datetime
import json
from pathlib import Path

from hypnotorch.hypnogram import STAGE_SETS
from hypnotorch.io.hypnograms import HypnogramOptions, read_hypnogram

NIGHT = ["W", "W", "N1", "N2", "N2", "N2", "N3", "N3", "R", "R", "W", "W"]
CODES = [0, 0, 1, 2, 2, 2, 3, 3, 4, 4, 0, 0]
BEGIN = datetime.datetime(2021, 3, 4, 23, 58)
TIMES = [BEGIN + datetime.timedelta(seconds=30 * i) for i in range(len(NIGHT))]


def table(header, row, night=NIGHT):
    lines = (
        row.format(
            i=i,
            n=i + 1,
            s=30 * i,
            e=30 * i + 30,
            m=i / 2,
            t=TIMES[i],
            x=x,
            c=CODES[i],
            p=3000 * i + 1,
            z=datetime.timedelta(seconds=30 * i),
            d=44259 + (86_280 + 30 * i) / 86_400,
        )
        for i, x in enumerate(night)
    )
    return "\n".join([*([header] if header else []), *lines]) + "\n"


def read(text, encoding="utf-8", recording=None, **options):
    Path("h.txt").write_bytes(text.encode(encoding))
    return read_hypnogram(Path("h.txt"), HypnogramOptions(**options), recording)


def names(hypnogram, stages=5):
    return [STAGE_SETS[stages].name(stage) for stage in hypnogram.stages]


RECORDS = [{"onset": 30 * i, "duration": 30, "stage": x} for i, x in enumerate(NIGHT)]
CHANGES = [(0, "W"), (60, "N1"), (90, "N2"), (180, "N3"), (240, "R"), (300, "W")]
RML_STAGES = "".join(f'<Stage Type="{x}" Start="{s}"/>' for s, x in CHANGES).replace(
    '"N', '"NonREM'
)
RML = (
    '<PatientStudy xmlns="http://www.respironics.com/PatientStudy.xsd"><Acquisition><Sessions>'
    "<Session><RecordingStart>2021-03-04T23:58:00</RecordingStart><Duration>360</Duration>"
    "<Segments><Segment><Duration>90</Duration></Segment></Segments>"
    "<LightsOff>20</LightsOff><LightsOn>340</LightsOn></Session></Sessions></Acquisition>"
    '<Colours><Colour Stage="Wake" Red="1"/><Colour Stage="REM" Red="2"/></Colours>'
    '<ScoringData><Events><Event Family="Neuro" Type="Arousal" Start="95.5" Duration="4"/>'
    '<Event Family="Neuro" Type="REM" Start="250" Duration="1"/></Events><StagingData>'
    f"<UserStaging><NeuroAdultAASMStaging>{RML_STAGES}</NeuroAdultAASMStaging></UserStaging>"
    '<MachineStaging><NeuroAdultAASMStaging><Stage Type="NotScored" Start="0"/>'
    '<Stage Type="Wake" Start="30"/></NeuroAdultAASMStaging></MachineStaging>'
    "</StagingData></ScoringData></PatientStudy>"
)
RATER = (
    '<rater name="anna"><bookmarks><bookmark><bookmark_name>Lights off</bookmark_name>'
    "<bookmark_start>20</bookmark_start></bookmark></bookmarks><stages>"
    + table(
        "",
        "<epoch><epoch_start>{s}</epoch_start><epoch_end>{e}</epoch_end>"
        "<stage>{x}</stage><quality>Good</quality></epoch>",
    )
    + "</stages></rater>"
)

LAYOUTS = {
    "list": table("", "{x}"),
    "list with a title": table("Night of the first of May\nStage", "{x}"),
    "codes": table("# a comment", "{c}"),
    "float codes": table("", "{c}.000000e+00"),
    "one line": ",".join(NIGHT),
    "json": json.dumps(NIGHT),
    "bids": table("onset\tduration\ttrial_type\tvalue", "{s}.0\t30.0\tSleep stage {x}\t{c}"),
    "decimal comma": table("Onset;Duration;Stage", "{s},0;30,0;{x}"),
    "start and end": table("start,end,label", "{s},{e},{x}"),
    "minutes": table("Time (min),Stage", "{m},{x}"),
    "epoch numbers": table("Epoch,Stage", "{n},{x}"),
    "epochs from zero": table("epoch,stage", "{i},{c}"),
    "pandas index": table(",stage", "{i},{c}"),
    "clock": table("Lab report,\n\nTime,Sleep Stage", "{t:%H:%M:%S},{x}"),
    "twelve hours": table("Time,Stage", "{t:%I:%M:%S %p},{x}"),
    "month first": table("Start Time,Event", "{t:%m/%d/%Y %H:%M:%S},{x}"),
    "iso": table("timestamp,stage", "{t:%Y-%m-%dT%H:%M:%S},{x}"),
    "somnomedics": table(
        "Signal ID: SchlafProfil\\profil\nStart Time: 04.03.2021 23:58:00\n"
        "Events list: N3,N2,N1,REM,Wake\nRate: 30 s\n",
        "{t:%d.%m.%Y %H:%M:%S},000; {x}",
    ),
    "subject column": table("subject,epoch,stage", "S1,{n},{c}"),
    "stage start time": table("Stage Start Time,Epoch Stage", "{t:%H:%M:%S},{x}"),
    "minutes only": table("epoch,time,stage", "{n},{t:%H:%M},{x}"),
    "daylight saving": table("time,stage", "{t:%Y-%m-%dT%H:%M:%S}+01:00,{x}").replace(
        "00:03:30+01", "01:03:30+02"
    ),
    "onset and offset": "onset,offset,stage\n"
    "0,60,W\n60,90,N1\n90,180,N2\n180,240,N3\n240,300,R\n300,360,W",
    "epoch ranges": "start_epoch,end_epoch,stage\n1,2,W\n3,3,N1\n4,6,N2\n7,8,N3\n9,10,R\n11,12,W",
    "visbrain": "*Duration_sec\t360\n*Datafile\tx\n"
    "Wake\t60\nN1\t90\nN2\t180\nN3\t240\nREM\t300\nWake\t360",
    "no header": table("", "{s},30,{x}"),
    "spaces": table("", "{s}  30 Sleep stage {x}"),
    "changes only": "onset,stage\n0,W\n60,N1\n90,N2\n180,N3\n240,R\n300,W\n330,W\n".replace(
        "300,W\n330,W", "300,Wake\n330,W"
    ),
    "unsorted": "onset,duration,stage\n300,60,W\n90,90,N2\n0,60,W\n60,30,N1\n180,60,N3\n240,60,R",
    "among events": table(
        "onset,duration,event\n5,3,Arousal\n0,0,Lights off\n95,12,Artefact", "{s},30,{x}"
    ),
    "nsrr": "<PSGAnnotation><ScoredEvents>"
    + table(
        "",
        "<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>{x}|{c}</EventConcept><Start>{s}</Start><Duration>30</Duration></ScoredEvent>",
    )
    .replace("N2|", "Stage 2 sleep|")
    .replace("R|", "REM sleep|")
    + "</ScoredEvents></PSGAnnotation>",
    "profusion": "<CMPStudyConfig><SleepStages>"
    + table("", "<SleepStage>{c}</SleepStage>").replace("4", "5")
    + "</SleepStages></CMPStudyConfig>",
    "one line of words": " ".join(NIGHT),
    "letters and numbers": table("", "{x}").replace("N", ""),
    "aligned": table("latency    type", "{s:<10} Stage {x}").replace("Stage N", "Stage "),
    "aligned, label first": table("", "{x:<6}{s:<6}{e}"),
    "twelve hours and spaces": table("", "{t:%I:%M:%S %p} {x}"),
    "serial dates": table("Epoch,Time,Stage", "{n},{d:.6f},{x}"),
    "undated mne": table("onset,duration,description", "1970-01-01 {z},30,{x}"),
    "timedelta": table("time,stage", "0 days {z},{x}"),
    "notes": table(
        'onset\tduration\tdescription\n0.0\t0.0\tEyes closed\n60.0\t0.0\t"tech in room\n'
        "101.5\t0.0\tawake\n120.0\t0.0\tmovement\n130.2\t0.0\tasleep\n20.0\t0.0\tLights Off",
        "{s}.0\t30.0\tSleep stage {x}",
    ),
    "log": "23:58:00.00\tSTART RECORDING\n23:58:00.00\tSTAGE - W\n23:58:20.00\tLIGHTS OUT\n"
    "23:59:00.00\tSTAGE - N1\n23:59:30.00\tSTAGE - N2\n23:59:41.20\tLM - DUR: 1.2 SEC.\n"
    "23:59:50.00\tawake\n00:00:00.00\tTECH IN\n00:01:00.00\tSTAGE - N3\n00:02:00.00\tSTAGE - R\n"
    "00:03:00.00\tSTAGE - W\n00:03:30.00\tSTAGE - W\n",
    "sparse events": table("Epoch,Stage,SpO2,HR,Events,BPOS", "{n},{x},96,6{i},,B")
    .replace("60,,", "60,L Out,")
    .replace("64,,", "64,Awake,")
    .replace("65,,", '65,"AR, MChg",'),
    "analyzer": table(
        "Sampling rate: 100Hz, SamplingInterval: 10ms\n"
        "Type, Description, Position, Length, Channel\nStimulus, S  2, 3001, 1, All",
        "Comment, {x}, {p}, 1, All",
    ),
    "luna": table(
        "# W | Wake\nclass\tinstance\tchannel\tstart\tstop\tmeta\n"
        "start_hms\t23.58.00\t.\t.\t.\t.\narousal\t.\tC3\t95.5\t+4\t.",
        "{x}\t.\t.\t{s}\t+30\t.",
    ),
    "luna epochs": "W e:1 e:2\nN1 e:3 .\nN2 e:4 e:6\nN3 e:7 e:8\nR e:9 e:10\nW e:11 e:12",
    "luna clock": table(
        "class instance channel start stop meta", "SleepStage {x} . {t:%d-%m-%y-%H:%M:%S} ... ."
    ),
    "json records": json.dumps(RECORDS),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json columns": json.dumps({"names": ["W", "N1", "R"], "night": {"stages": CODES}}),
    "json rows": json.dumps([list(record.values()) for record in RECORDS]),
    "scoringhero": json.dumps(
        [
            [
                {"epoch": i + 1, "stage": x, "digit": 1 - CODES[i], "channels": []}
                for i, x in enumerate(NIGHT)
            ],
            [{"key": "A", "event": "Artifact", "epoch": [2], "start": 31.2, "end": 40}],
        ]
    ),
    "some durations": table("time,duration,event", "{t:%H:%M:%S},30,{x}").replace("30,N2", "0,N2"),
    "dense events": table("Epoch,Stage,Events", "{n},{x},OH").replace("N1,OH", "N1,Awake"),
    "a total": table("Epoch,Stage", "{n},{x}") + "Total,12",
    "seconds as durations": table("dateTime,level,seconds", "{t:%Y-%m-%dT%H:%M:%S}.000,{x},30"),
    "rml": RML,
    "wonambi": f"<annotations>{RATER}</annotations>",
}
