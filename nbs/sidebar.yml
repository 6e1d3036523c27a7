website:
  sidebar:
    contents:
      - text: Home
        href: index.ipynb
      - section: Start
        contents: 1_start/*
      - section: The paper's method
        contents: 2_method/*
      - section: Beyond the paper
        contents: 3_beyond/*
      - section: The paper's results
        contents: 4_results/*
      - section: Thieves
        contents: 5_attacks/*
      - section: Manual
        contents: 6_manual/*
      - section: Executed experiments
        contents: executed/*
      - internals/index.qmd
