// The paper's threshold and certified region over SCORES, which the site's build writes from results/paper/scores.csv.
"use strict";
(() => {
  const $ = (id) => document.getElementById(id);

  // NORMAL is SciPy's normal distribution function, at even steps from −REACH to REACH.
  const STEP = (2 * REACH) / (NORMAL.length - 1);
  function cdf(z) {
    const place = Math.min(Math.max((z + REACH) / STEP, 0), NORMAL.length - 1.000001);
    const below = Math.floor(place);
    return NORMAL[below] + (place - below) * (NORMAL[below + 1] - NORMAL[below]);
  }
  function quantile(p) {
    if (p <= 0 || p >= 1) return p <= 0 ? -Infinity : Infinity;
    const below = NORMAL.findLastIndex((value) => value <= p);
    return STEP * (below + (p - NORMAL[below]) / (NORMAL[below + 1] - NORMAL[below])) - REACH;
  }

  // In whole hundredths, since 0.29 * 100 is 28.999… in floats.
  function threshold(sorted, kappa, alpha) {
    const share = (x, n) => Math.floor((Math.round(100 * x) * n) / 100);
    const kept = sorted.length - share(kappa, sorted.length);
    return sorted[Math.max(1, kept - share(alpha, kept + 1)) - 1];
  }
  const radius = (wr, tau, sigma) => (wr > tau ? sigma * (quantile(wr) - quantile(tau)) : 0);
  const needed = (size, tau, sigma) => (tau >= 1 ? 1 : cdf(size / sigma + quantile(tau)));

  const LARGEST = Number($("size").max);
  const x = (size) => 88 + (340 * Math.min(size, LARGEST)) / LARGEST;
  const y = (share) => 274 - 262 * share;

  function add(parent, name, attributes, text = "") {
    const element = document.createElementNS("http://www.w3.org/2000/svg", name);
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    element.textContent = text;
    return parent.appendChild(element);
  }

  function marker(parent, scheme, left, top) {
    const shape = { o: "M-4,0a4,4 0 1,0 8,0a4,4 0 1,0 -8,0", s: "M-4,-4h8v8h-8z", "^": "M0,-5l5,9h-10z" }[scheme.marker];
    const fill = scheme.hollow ? "white" : scheme.colour;
    add(parent, "path", { d: shape ?? "M0,-5l5,5l-5,5l-5,-5z", fill, stroke: scheme.colour, transform: `translate(${left},${top})` });
  }

  function draw(cell, tau, size) {
    const plot = $("plot");
    plot.replaceChildren();
    const sizes = Array.from({ length: 101 }, (_, i) => (LARGEST * i) / 100);
    const edge = sizes.map((r) => `${x(r)},${y(needed(r, tau, cell.sigma))}`).join(" ");
    add(plot, "polygon", { id: "region", points: `${x(0)},${y(1)} ${edge} ${x(LARGEST)},${y(1)}`, fill: "#dde3e8" });
    add(plot, "path", { d: `M44,${y(1)}V${y(0)}M${x(0)},${y(1)}V${y(0)}H${x(LARGEST)}`, fill: "none", stroke: "#444" });
    for (const tick of [0, 0.25, 0.5, 0.75, 1]) {
      add(plot, "text", { x: 39, y: y(tick) + 4, "text-anchor": "end" }, tick);
      add(plot, "text", { x: x(LARGEST * tick), y: 291, "text-anchor": "middle" }, LARGEST * tick);
    }
    add(plot, "text", { x: x(LARGEST / 2), y: 312, "text-anchor": "middle" }, "trigger size (dotted: R)");
    add(plot, "text", { x: 64, y: 312, "text-anchor": "middle" }, "benign PP");
    add(plot, "text", { x: 4, y: y(0.62) }, "W");
    cell.benign.forEach((pp, i) => add(plot, "circle", { cx: 52 + ((i * 11) % 27), cy: y(pp), r: 1.7, fill: "#777" }));
    add(plot, "path", { d: `M44,${y(tau)}H${x(LARGEST)}`, stroke: "black", "stroke-dasharray": "6 4" });
    add(plot, "text", { x: x(LARGEST) + 3, y: y(tau) + 4 }, "τ");
    add(plot, "path", { d: `M${x(size)},${y(0)}V${y(1)}`, stroke: "black", "stroke-dasharray": "2 3" });
    for (const scheme of cell.schemes) for (const model of scheme.models) marker(plot, scheme, x(model.r), y(model.wr));
  }

  function tabulate(cell, tau, size) {
    const body = $("rates").tBodies[0];
    body.replaceChildren();
    const tests = [
      (model) => model.wr > tau,
      (model) => radius(model.plugIn, tau, cell.sigma) > model.r,
      (model) => radius(model.lower, tau, cell.sigma) > model.r,
      (model) => radius(model.plugIn, tau, cell.sigma) > size,
    ];
    for (const scheme of cell.schemes) {
      const row = body.insertRow();
      const name = row.insertCell();
      marker(add(name, "svg", { width: 16, height: 12 }), scheme, 6, 6);
      name.append(scheme.name);
      for (const test of tests) row.insertCell().textContent = `${scheme.models.filter(test).length}/${scheme.models.length}`;
    }
  }

  function update() {
    const cells = SCORES[$("dataset").value];
    $("sigma").max = cells.length - 1;
    const cell = cells[$("sigma").value];
    const [kappa, alpha, size] = ["kappa", "alpha", "size"].map((id) => Number($(id).value));
    const tau = threshold(cell.benign, kappa, alpha);
    for (const [id, value] of Object.entries({ sigma: cell.sigma, kappa, alpha, size })) {
      document.querySelector(`output[for=${id}]`).value = value;
      $(id).setAttribute("aria-valuetext", value);
    }
    $("tau").textContent = tau.toFixed(4);
    $("benign").textContent = cell.benign.length;
    $("needed").textContent = needed(size, tau, cell.sigma).toFixed(4);
    $("accused").textContent = `${cell.independent.filter((pp) => pp > tau).length}/${cell.independent.length}`;
    draw(cell, tau, size);
    tabulate(cell, tau, size);
  }

  for (const name of Object.keys(SCORES)) $("dataset").add(new Option(name));
  $("dataset").selectedIndex = $("dataset").length - 1;
  $("sigma").value = Math.max(0, SCORES[$("dataset").value].length - 2);
  $("explorer").addEventListener("input", update);
  addEventListener("pageshow", () => setTimeout(update)); // after Back, the browser has put the form's values back
  update();
})();
