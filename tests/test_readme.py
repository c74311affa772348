import re

from tests.support import ROOT, proxmesh


def test_the_commands_for_your_own_problem_work(tmp_path):
    commands = re.findall(r"^proxmesh (\w+ .*)$", (ROOT / "README.md").read_text(), re.MULTILINE)
    commands = [command.split() for command in commands if "study" in command]
    assert [command[0] for command in commands] == ["init", "check", "run", "report"]
    for command in commands:
        done = proxmesh(*command, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert "converged" in (tmp_path / "study/out/report.html").read_text()


def test_every_page_is_listed_and_every_link_leads_somewhere():
    pages = sorted((ROOT / "docs").glob("*.md"))
    readme = ROOT / "README.md"
    assert [page.name for page in pages if f"(docs/{page.name})" not in readme.read_text()] == []
    for page in [readme, ROOT / "CHANGELOG.md", *pages]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)(?:#([^)]*))?\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)$", path.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
                slugs += re.findall(r"^::: (\S+)", path.read_text(), re.MULTILINE)
                assert anchor in slugs, f"{page.name} links to {target}#{anchor}"
