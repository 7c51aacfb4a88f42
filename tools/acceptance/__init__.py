"""What the product is judged against. None of it imports the product.

- `reference` prices and lists matches by brute force, straight from the rules.
- `planted`, `regional` and `register` generate graphs with hidden patterns. A seed always gives
  the same files.
- `questions.jsonl` holds questions on the public data, each with its SQL and its answer.
"""
