#!/usr/bin/env bash
# Draws docs/repair-chart.svg from the table of repairs in docs/cluster.md, which cluster-demo.sh prints.
set -euo pipefail
cd "$(dirname "$0")/.."

LC_ALL=C awk -F ' *[|] *' '
function text(x, y, style, words) { printf "<text x=\"%d\" y=\"%d\" %s>%s</text>\n", x, y, style, words }
function bar(x, y, strategy, value, scale, unit) {
    printf "<rect x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"16\" fill=\"%s\"/>\n", x, y, value * scale, colour[strategy]
    text(x + value * scale + 5, y + 13, "", value unit)
}
BEGIN { colour["trace"] = "#0072b2"; colour["cheapest"] = "#009e73"; colour["decode"] = "#999999" }
$3 in colour && $2 ~ /^[123]$/ {
    rows++; lost[rows] = $2; strategy[rows] = $3; received[rows] = $5; seconds[rows] = $7
    if ($5 > most_received) most_received = $5
    if ($7 > most_seconds) most_seconds = $7
}
END {
    if (!rows) { print "docs/cluster.md has no table of repairs" > "/dev/stderr"; exit 1 }
    print "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 760 280\" font-family=\"sans-serif\" font-size=\"13\">"
    print "<title>Bytes moved and time taken by each strategy of repair, for 10+4</title>"
    print "<rect width=\"760\" height=\"280\" fill=\"white\"/>"
    bold = "font-weight=\"bold\""
    text(170, 24, bold, "Moved, in node-sizes (less is better)")
    text(470, 24, bold, "Time (less is better)")
    for (row = 1; row <= rows; row++) {
        y = 20 * row + 18 * lost[row]
        if (lost[row] != lost[row - 1]) text(12, y + 13, bold, lost[row] " lost")
        text(162, y + 13, "text-anchor=\"end\"", strategy[row])
        bar(170, y, strategy[row], received[row], 230 / most_received, "")
        bar(470, y, strategy[row], seconds[row], 230 / most_seconds, " s")
    }
    print "</svg>"
}' docs/cluster.md >docs/repair-chart.svg
