from harness import drive, starter

import metroloop as ml


def test_a_followed_run_replays_only_what_is_new_and_gives_the_same_records():
    followed, seen = None, []

    def look(job, *_):
        nonlocal followed
        if job.round % 4 == 0:
            followed = ml.load_run("run").following(followed)
            seen.append(list(followed.records()))

    drive(starter("ramsey", run__rounds=12, run__particles=300), out="run", watch=look)
    whole = list(ml.load_run("run").records())
    assert [len(records) for records in seen] == [4, 8, 12]
    assert seen[0][3] is seen[2][3]
    assert [(r.estimate, r.misfit) for r in seen[2]] == [(r.estimate, r.misfit) for r in whole]
