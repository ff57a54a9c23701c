import nlmixed as nm


def test_one_contrast_in_each_group_is_printed_as_one_table():
    fit = nm.lme("distance ~ Sex * factor(age) + (1 | Subject)", nm.datasets.load("Orthodont")).fit()
    pairs = fit.emmeans("Sex", by="age").pairs()
    lines = str(pairs).splitlines()
    assert [line.split("  ")[0] for line in lines if "Estimate" in line] == ["Female - Male"]
    printed = {int(line.split()[2]): float(line.split()[3]) for line in lines if line.startswith("age = ")}
    assert printed == pairs.summary_frame()["estimate"].droplevel("contrast").round(3).to_dict()
    assert str(fit.emmeans("age", by="Sex").pairs()).count("Contrast (Sex = ") == 2
