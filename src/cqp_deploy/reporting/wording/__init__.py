"""The sentence for each kind of note. These files import nothing, so that every stage may use them."""

from cqp_deploy.reporting.wording import data, models, stages

WORDS = {"stored": "{text}"} | data.WORDS | models.WORDS | stages.WORDS
