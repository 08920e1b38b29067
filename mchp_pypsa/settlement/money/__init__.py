"""The ledger: who pays and who is paid. It needs a result alone, and solves nothing.

`books` reads one rule's part of a result. `side_payments` says what each participant gets beside
the prices, `charges` shares that among the consumers, and `account` enters it all by party and
item. `ledger` lists those entries, and `bills` sums them into the result's variables.
"""
