// The report comes as JSON, so no string in it is ever read as markup.
#let report = json(bytes(sys.inputs.report))
#let grey = luma(85)

#set document(title: report.title, keywords: sys.inputs.mark)
#set text(font: "DejaVu Sans", size: 7.5pt, lang: "en")
#set par(leading: 0.5em, spacing: 0.9em)
#set page(paper: "a4", margin: (x: 12mm, top: 12mm, bottom: 15mm), footer: context text(size: 6pt)[
  #report.title #h(1fr) Page #counter(page).display() of #counter(page).final().first()
])
#show heading.where(level: 1): set text(size: 15pt)
#show heading.where(level: 2): it => block(
  width: 100%, stroke: (bottom: 0.6pt), inset: (bottom: 3pt), above: 1.4em, below: 0.6em, sticky: true,
  text(size: 11pt, it.body),
)
#show heading.where(level: 3): set text(size: 9pt)

#let inline(parts) = for part in parts {
  if part.kind == "chart" {
    block(spacing: 2pt, image(bytes(part.svg), format: "svg", width: part.width * 0.75pt))
  } else if part.kind == "swatch" {
    box(width: 0.8em, height: 0.8em, fill: rgb(part.colour)) + h(0.3em)
  } else if part.kind == "linebreak" {
    linebreak()
  } else if part.style == "bold" {
    strong(part.text)
  } else if part.style == "small" {
    text(size: 0.85em, fill: grey, part.text)
  } else if part.style == "flagged" {
    box(highlight(fill: rgb("#ffe39a"), strong(part.text)))
  } else {
    text(part.text)
  }
}

#let listing(it) = {
  set text(size: (graded: 6pt, dense: 6pt).at(it.style, default: 7pt))
  set table.cell(breakable: false)
  table(
    // The last column is empty, and carries the rules across the page.
    columns: (auto,) * it.columns.len() + (1fr,),
    align: (_, y) => if y == 0 { bottom } else { horizon },
    stroke: (_, _) => (bottom: 0.4pt + luma(215)),
    inset: (x, _) => (left: 0pt, right: if x < it.columns.len() { if it.style == "" { 7pt } else { 4pt } } else { 0pt }, y: 0.35em),
    table.header(..it.columns.map(strong), []),
    ..it.rows.map(row => (..row.map(inline), [])).flatten(),
  )
}

#let signing(it) = block(breakable: false, width: 100%, {
  block(it.impression.map(text).join(linebreak()))
  v(calc.max(2, 6 - it.impression.len()) * 1em)
  grid(
    columns: (1fr,) * 3, column-gutter: 1em, inset: (y: 3pt), align: bottom,
    stroke: (_, y) => if y == 0 { (bottom: 0.5pt) },
    text(it.examiner), [], [], ..("Examiner", "Signature", "Date").map(name => text(fill: grey, name)),
  )
})

= #report.title

#for it in report.blocks {
  if it.kind == "heading" {
    heading(level: it.level, it.text)
  } else if it.kind == "paragraph" {
    block(text(fill: if it.style == "note" { grey } else { black }, inline(it.content)))
  } else if it.kind == "facts" {
    grid(columns: (14em, 1fr), gutter: 0.5em, ..it.rows.map(((name, value)) => (strong(name), [#inline(value)])).flatten())
  } else if it.kind == "table" {
    listing(it)
  } else if it.kind == "cards" {
    set text(size: 6pt)
    grid(columns: (1fr,) * 5, column-gutter: 3pt, row-gutter: 7pt, ..it.cards.map(card => block(breakable: false, inline(card))))
  } else if it.kind == "signing" {
    signing(it)
  } else if it.kind == "newpage" {
    pagebreak(weak: true)
  }
}
