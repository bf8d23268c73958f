// The look that all the charts share. The colours are those of Okabe and Ito.

const INK = "#1b2430", BLUE = "#0072b2", ORANGE = "#d55e00", GREY = "#7b8693", PURPLE = "#8e2a7a";
const WASH = "rgba(0, 114, 178, 0.15)";
const SERIES = [BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", INK];
const LIMIT = { color: ORANGE, width: 2, dash: "dash" };

/** Plotly reads tags and entities in its labels. */
const plain = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const clipped = (text, most = 32) => plain(text.length > most ? `${text.slice(0, most - 1)}…` : text);
const seriesLine = (i, width = 1.6) => ({
  color: SERIES[i % SERIES.length], width, dash: ["solid", "dot", "dashdot"][Math.floor(i / SERIES.length) % 3],
});

const axis = (title, more = {}) => ({
  title: { text: plain(title), standoff: 8, font: { size: 12 } }, gridcolor: "#edf0f3", linecolor: "#aab3be", showline: true,
  zeroline: false, ticks: "outside", ticklen: 3, tickcolor: "#aab3be", automargin: true, exponentformat: "power",
  ...more,
});
const line = (x, y, style, more = {}) => ({
  type: "scatter", mode: "lines", x: Array.from(x), y: Array.from(y), line: style, hoverinfo: "x+y", ...more,
});
const dots = (x, y, marker, more = {}) => ({
  type: "scatter", mode: "markers", x: Array.from(x), y: Array.from(y), marker, hoverinfo: "x+y", ...more,
});
const rule = (y, style) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: style });
const notice = (text) => ({ text, xref: "paper", yref: "paper", x: 0.5, y: 0.5, showarrow: false, bgcolor: "white" });

function draw(id, traces, layout) {
  const chart = byId(id);
  const fresh = !chart.layout;
  Plotly.react(chart, traces, {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: INK },
    margin: { l: 52, r: 12, t: 8, b: 42 },
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", font: { size: 11 } },
    hoverlabel: { bgcolor: "white", bordercolor: GREY, font: { color: INK }, align: "left" },
    hovermode: "closest",
    ...layout,
  }, { responsive: true, displaylogo: false, showTips: false, modeBarButtons: [["toImage", "resetScale2d"]] });
  if (!fresh) return;
  if (!chart.hasAttribute("role")) {
    chart.setAttribute("role", "img");
    chart.setAttribute("aria-label", chart.previousElementSibling.textContent);
  }
  // With a viewBox, the style sheet can scale a chart to the paper.
  const scalable = () => chart.querySelectorAll(".main-svg").forEach((svg) =>
    svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${svg.getAttribute("height")}`));
  chart.on("plotly_afterplot", scalable);
  scalable();
}
