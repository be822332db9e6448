from csms.operations.pagination import EitherOrder, Paging, page_in_memory


class LogQuery(EitherOrder, Paging):
    pass


def test_an_entry_that_comes_between_two_pages_of_a_log_repeats_no_row():
    log, seen, cursor = [5, 4, 3, 2, 1], [], None
    while not seen or cursor:
        page = page_in_memory(log, LogQuery(newest_first=True, limit=2, cursor=cursor))
        seen, cursor, log = seen + page, page.next, [log[0] + 1, *log]
    assert seen == [5, 4, 3, 2, 1]
