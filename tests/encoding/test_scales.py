"""Which items have a known order, and which levels lie off their scale."""

import numpy as np
import pandas as pd
import pytest
from samples import encoded

from torchgom.encoding.scales import known_scale, natural_order, non_answers

SCALES = """
Strongly disagree|Disagree|Somewhat disagree|Neither agree nor disagree|Somewhat agree|Agree|Strongly agree
Disagree a lot|Disagree a little|Agree a little|Agree a lot
Totally disagree|Tend to disagree|Tend to agree|Totally agree
Neutral|Agree|Strongly agree
Strongly disagree|Disagree|Neutral
Extremely dissatisfied|Somewhat dissatisfied|Neither satisfied nor dissatisfied|Somewhat satisfied|Extremely satisfied
Not at all satisfied|Not very satisfied|Neutral|Fairly satisfied|Very satisfied
Not well at all|Not too well|Quite well|Extremely well
Not at all important|Slightly important|Moderately important|Very important|Extremely important
Very unlikely|Unlikely|Neutral|Likely|Very likely
Strongly oppose|Somewhat oppose|Somewhat favor|Strongly favor
Much worse|Somewhat worse|About the same|Somewhat better|Much better
Very difficult|Difficult|Neither easy nor difficult|Easy|Very easy
Not sure|Somewhat sure|Very sure
Never|Sometimes|About half the time|Most of the time|Always
Not at all|Several days|More than half the days|Nearly every day
None at all|A little|A moderate amount|A lot|A great deal
Not at all|Slightly|Moderately|Very|Extremely
Poor|Fair|Good|Very good|Excellent
Definitely not|Probably not|Might or might not|Probably yes|Definitely yes
Never|Less than once a month|2-3 times a month|Once a week|Several times a week|Almost every day|Daily
Under 18|18-24|25-34|65 or older
Less than $10,000|$10,000 - $19,999|$100,000 to $149,999|More than $150,000
Less than 6 months|6-12 months|1-2 years|More than 2 years
1 Extremely well|2 Quite well|3 Not too well|4 Not well at all
1 - Not at all|2|3|10 - Completely
Cold (1)|Mild (2)|Hot (3)
CL0|CL1|CL6|CL10
""".strip().splitlines()


def items_of(frame, **options):
    return encoded(frame, **options).items


@pytest.mark.parametrize("scale", SCALES)
def test_a_common_wording_gives_its_order(scale):
    levels = scale.split("|")
    assert known_scale(sorted(levels)) == known_scale(levels[::-1]) == levels
    assert non_answers(levels) == []
    assert natural_order(["Refused", *sorted(levels)]) == [*levels, "Refused"]


@pytest.mark.parametrize(
    "labels",
    [
        "Red|Green|Blue",
        "Very good|Very fast|Very cheap",
        "Agree|2|3|Disagree",
        "2 cats|2 dogs|3 fish",
        "Agree|Likely|No",
    ],
)
def test_other_labels_have_no_known_order(labels):
    assert known_scale(labels.split("|")) is None


@pytest.mark.parametrize(
    "label",
    ["Refused", "Don\u2019t know", "DK/NA", "N/A", "-9. Refused", "Not applicable (97)", "Prefer not to say", "?"],
)
def test_a_non_answer_is_recognised(label):
    assert non_answers(["None", "Other", "Never", "No", label]) == [label]


@pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
def test_the_estimators_are_told_each_order_and_what_lies_off_it():
    def column(*levels):
        return np.resize(np.array(levels, dtype=object), 24)

    frame = pd.DataFrame(
        {
            "codes": column(4, 1, 2),
            "words": column("Often", "Don't know", "Never", "Always"),
            "colours": column("red", "green", "blue"),
            "declared": pd.Categorical(column("b", "a", "Refused"), ["Refused", "b", "c", "a"], ordered=True),
            "sorted": pd.Categorical(column("Agree", "Neutral", "Disagree")),
            "binary": column("cat", "dog"),
        }
    )
    items = items_of(frame)
    assert items.groups.ordered.tolist() == [True, True, False, True, True, True]
    assert items.groups.steps.tolist() == [0, 1, 2, 0, 1, 2, -1, 0, 1, 2, -1, 0, 1, 2, 2, 0, 1, 1]
    assert [items.columns.off_scale(at) for at in range(4)] == [[], ["Don't know"], [], ["Refused"]]
