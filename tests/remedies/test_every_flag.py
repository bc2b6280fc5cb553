from advice import messages_with_flags, unfollowed


def test_every_message_that_names_a_flag_has_a_test_that_follows_it():
    assert len(list(messages_with_flags())) > 150
    assert [(message.place, flags) for message, flags in unfollowed()] == []
