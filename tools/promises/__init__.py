"""What a release offers its users, as lines of text that a later version must still give.

Each line is one fact, such as a flag's default or a JSON field's type, so a promise is kept if the
recorded lines are among today's. The code here uses only what every release has. To record one:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE:. python -P -m tools.promises tests/promises/VERSION
"""
