from cqp_deploy.support.ledger import Ledger


def test_a_part_that_was_only_looked_at_is_unused():
    ledger = Ledger({"taken": 1, "got": 2, "seen": 3, "group": Ledger({"a": 4, "b": 5})})
    assert (ledger["taken"], ledger.get("got"), ledger.get("absent", 0)) == (1, 2, 0)
    assert (ledger.peek("seen"), "seen" in ledger, len(list(ledger.items()))) == (3, True, 4)
    assert list(ledger.unused()) == ["seen", "group"]
    assert ledger["group"]["a"] == 4
    assert list(ledger.unused()) == ["seen", "group/b"]


def test_the_warning_names_the_first_parts_that_were_neither_used_nor_dismissed():
    ledger = Ledger(dict.fromkeys(["optimizer.lr", "x[0]", *"abcdefgh"]))
    ledger.dismiss("optimizer.*", "x[0]")
    assert ledger.warnings("w.pt", "tensors", "Remove them.") == [
        "Of w.pt, these tensors were not used: 'a', 'b', 'c', 'd', 'e', 'f' and 2 more. Remove them."
    ]
    ledger.dismiss("*")
    assert ledger.warnings("w.pt", "tensors", "Remove them.") == []
