"""The sentence for each kind of note. These files import nothing, so that every stage may use them."""

from cqp_deploy.reporting.wording import data, hardware, models, stages

WORDS = {"stored": "{text}"} | data.WORDS | hardware.WORDS | models.WORDS | stages.WORDS
