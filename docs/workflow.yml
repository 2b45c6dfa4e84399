# A GitHub Actions workflow. Save it as .github/workflows/solver.yml, and commit `baseline`.
name: solver
on: pull_request
permissions:
  contents: read
jobs:
  check:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      # Your solver, and slp-sweep at the version that recorded the baseline.
      - run: pip install -r requirements.txt
      # The summary appears on the page of the job, whether it passes or fails.
      - run: >-
          slp-sweep check baseline --workers 0
          --outcomes-only --max-slowdown 1.2 --max-run-slowdown 3
          --junit report.xml --markdown "$GITHUB_STEP_SUMMARY"
