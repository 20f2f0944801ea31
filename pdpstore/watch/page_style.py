"""The report page's style sheet."""

STYLE = """
:root { color-scheme: light dark; --page: #f4f5f7; --card: #fff; --ink: #1b2028; --soft: #5b6472; --line: #e1e4e9;
  --intact: #187a4a; --damaged: #c42b2b; --inconclusive: #9a6400; --never: #5b6472; --walked: #3b6fc4; }
@media (prefers-color-scheme: dark) {
  :root { --page: #12151a; --card: #1b2028; --ink: #e6e9ee; --soft: #9aa4b2; --line: #303744;
    --intact: #4cc38a; --damaged: #ff7b72; --inconclusive: #e3b341; --never: #9aa4b2; --walked: #79a8f5; }
}
* { box-sizing: border-box; }
body { margin: 0 auto; padding: 28px 16px; max-width: 1040px; background: var(--page); color: var(--ink);
  font: 15px/1.5 system-ui, sans-serif; }
h1 { margin: 0; font-size: 26px; }
h2 { margin: 0; font-size: 19px; display: flex; gap: 12px; align-items: baseline; justify-content: space-between; }
h3 { margin: 28px 0 8px; font-size: 15px; }
p { margin: 6px 0; overflow-wrap: anywhere; }
a { color: inherit; }
section { margin: 20px 0; padding: 22px; background: var(--card); border: 1px solid var(--line); border-radius: 10px; }
.soft, th, dt, .axis, summary { color: var(--soft); font-size: 13px; font-weight: normal; }
.name { unicode-bidi: isolate; overflow-wrap: anywhere; white-space: pre-wrap; }
td .name, code { font: 13px/1.5 ui-monospace, monospace; }
.intact { --tone: var(--intact); } .damaged { --tone: var(--damaged); } .walked { --tone: var(--walked); }
.inconclusive { --tone: var(--inconclusive); } .never { --tone: var(--never); }
.pill { padding: 1px 10px; border: 1px solid; border-radius: 99px; color: var(--tone); white-space: nowrap;
  font-size: 13px; font-weight: 600; background: color-mix(in srgb, var(--tone) 9%, transparent); }
h2 .pill { font-size: 15px; }
.notice { margin: 12px 0; padding: 6px 12px; border-left: 3px solid var(--tone);
  background: color-mix(in srgb, var(--tone) 9%, transparent); }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(135px, 1fr)); gap: 12px; margin: 16px 0 0; }
dl div { padding: 10px 14px; border: 1px solid var(--line); border-radius: 8px; }
dd { margin: 0; } dd b { display: block; font-size: 19px; font-weight: 600; }
svg { display: block; width: 100%; } rect { fill: var(--tone); }
.chart { height: 45px; border-bottom: 1px solid var(--soft); }
.tall { height: 62px; margin-top: 12px; border-top: 1px dashed var(--line); }
.object { height: 14px; min-width: 120px; margin-top: 4px; background: var(--line); border-radius: 3px; }
.share { height: 14px; margin-top: 4px; } .folders { margin-bottom: 20px; } .half { width: 54%; }
.axis { display: flex; justify-content: space-between; gap: 12px; margin-top: 2px; }
.key { white-space: nowrap; }
.key::before { content: ""; display: inline-block; width: 9px; height: 9px; margin: 0 5px 0 14px;
  background: var(--tone); }
.scroll { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 6px 14px 6px 0; text-align: left; vertical-align: top; border-bottom: 1px solid var(--line); }
th:last-child, td:last-child { padding-right: 0; }
tr:last-child td { border-bottom: 0; }
.number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap; }
.time { white-space: nowrap; } .wide { width: 36%; min-width: 180px; }
details { margin-top: 20px; } summary { cursor: pointer; }
@media (max-width: 700px) {
  section { padding: 14px; } .wide { min-width: 0; } .folders .wide { width: 60%; } .half { width: 30%; }
  .axis span:not(:first-child, :last-child), .findings thead, .overview tr > :nth-child(3) { display: none; }
  .overview td { padding-right: 8px; font-size: 13px; } .overview td:first-child { width: 50%; }
  .findings tr { display: grid; grid-template-columns: auto 1fr; gap: 4px 12px; padding: 10px 0;
    border-top: 1px solid var(--line); }
  .findings td { padding: 0; border: 0; } .findings td:empty { display: none; }
  .findings .wide { width: auto; grid-column: 1 / -1; }
  .findings .time { grid-area: 2 / 2; white-space: normal; text-align: right; }
  .findings .time span::before { content: "since "; }
}
@media print { body { background: none; } * { print-color-adjust: exact; } tr { break-inside: avoid; } }
"""
