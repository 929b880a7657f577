// Draws the charts of a report. The buttons are named one by one, since Plotly's own choice has
// one that uploads the chart.

const BUTTONS = [["toImage", "zoom2d", "pan2d", "resetScale2d"]];
const NARROW = 560; // px
const LEGEND_ROW = 20; // px

function draw(chart) {
  const { data, layout } = JSON.parse(chart.nextElementSibling.textContent);
  const narrow = chart.clientWidth < NARROW;
  const entries = [...data, ...layout.shapes].filter((part) => part.name && part.showlegend !== false);
  const longest = Math.max(0, ...entries.map(({ name }) => name.length));
  const inARow = Math.max(Math.floor((chart.clientWidth - 70) / (7 * longest + 50)), 1);
  // The legend gets room of its own, and the buttons a margin.
  layout.height += LEGEND_ROW * Math.max(Math.ceil(entries.length / inARow) - 1, 0);
  layout.modebar = { orientation: "v" };
  layout.margin = { ...layout.margin, ...(narrow ? { l: 8, r: 4 } : { r: 36 }) };
  layout.legend = { ...layout.legend, maxheight: 0.7 };
  if (narrow) layout.font = { ...layout.font, size: 11 };
  Plotly.react(chart, data, layout, {
    responsive: true,
    displaylogo: false,
    displayModeBar: narrow ? false : "hover",
    modeBarButtons: BUTTONS,
    toImageButtonOptions: { format: "svg" },
  });
}

const drawAll = () => document.querySelectorAll(".chart").forEach(draw);
drawAll();
matchMedia(`(max-width: ${NARROW + 76}px)`).addEventListener("change", drawAll);
