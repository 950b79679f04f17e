-- Numbers sections, tables, figures and equations as LaTeX does, and resolves references to them.
-- Pandoc numbers theorems itself.

local numbers = {} -- by label
local counts = { Table = 0, Figure = 0, equation = 0 }
local section, in_appendix = {}, false
local table_label -- pandoc leaves the label of a table environment on a Div around it

local function step(counter)
  counts[counter] = counts[counter] + 1
  return tostring(counts[counter])
end

local function number_header(header)
  if header.level <= 3 and not header.classes:includes("unnumbered") then
    local parts = {}
    for level = 1, 3 do
      if level > header.level then
        section[level] = 0
      else
        section[level] = (section[level] or 0) + (level == header.level and 1 or 0)
        parts[level] = section[level]
      end
    end
    if in_appendix then parts[1] = string.char(64 + parts[1]) end
    numbers[header.identifier] = table.concat(parts, ".")
    header.content:insert(1, pandoc.Str(numbers[header.identifier] .. "\u{2003}"))
  end
  header.level = header.level + 1 -- the title is the page's one h1
  return header
end

-- Pandoc drops rules and loses a header of several rows. Rebuild both from the MIDRULE rows.
local function group_rows(grid)
  local rows, groups = pandoc.List(grid.head.rows), { {} }
  for _, body in ipairs(grid.bodies) do rows = rows .. body.body end
  for _, row in ipairs(rows) do
    if pandoc.utils.stringify(row.cells[1].contents) == "MIDRULE" then
      groups[#groups + 1] = {}
    else
      table.insert(groups[#groups], row)
    end
  end
  if #groups == 1 then return nil end
  grid.head = pandoc.TableHead(table.remove(groups, 1))
  grid.bodies = pandoc.List(groups):map(function(group)
    return { attr = pandoc.Attr(), body = group, head = {}, row_head_columns = 0 }
  end)
  return grid
end

local function number_float(float)
  local caption = float.caption.long[1]
  if not caption then return nil end
  local number = step(float.t)
  numbers[float.identifier] = number
  if float.t == "Table" and table_label then
    numbers[table_label], table_label = number, nil
  end
  caption.content:insert(1, pandoc.Strong(float.t .. " " .. number .. ": "))
  return float
end

local function read_div(div)
  if div.classes:includes("appendix-start") then
    section, in_appendix = {}, true
  elseif div.classes:includes("references") then
    div.identifier = "refs" -- where citeproc puts the bibliography
  elseif div.identifier ~= "" and div.content:find_if(function(b) return b.t == "Table" end) then
    table_label = div.identifier
  end
  return div
end

-- The rows of an align or gather, without splitting a matrix or a group inside one.
local function rows_of(body)
  local rows, open = {}, ""
  for piece in (body .. "\\\\"):gmatch("(.-)\\\\") do
    open = open .. piece
    local function count(pattern) return select(2, open:gsub(pattern, "")) end
    if count("\\begin{") == count("\\end{") and not open:gsub("\\[{}]", ""):gsub("%b{}", ""):find("{") then
      rows[#rows + 1], open = open, ""
    else
      open = open .. "\\\\"
    end
  end
  return rows
end

-- Returns the row without its labels, and its number if it takes one. Anchors go into `anchors`.
local function number_row(row, anchors)
  local plain, skips = row:gsub("\\nonumber", "")
  if skips == 0 then plain, skips = row:gsub("\\notag", "") end
  if skips > 0 then return plain, nil end
  local number = row:match("\\tag{(.-)}") or step("equation")
  for label in row:gmatch("\\label{(.-)}") do
    numbers[label] = number
    anchors:insert(pandoc.Span({}, { id = label }))
  end
  return row:gsub("\\label{.-}", ""):gsub("\\tag{.-}", ""), "(" .. number .. ")"
end

local function number_equation(formula)
  local kind, body = formula.text:match("^%s*\\begin{(%a+)}(.*)\\end{%1}%s*$")
  local content = pandoc.Inlines({})
  if kind == "equation" or kind == "multline" then
    local row, number = number_row(body, content)
    if kind == "multline" then row = "\\begin{gathered}" .. row .. "\\end{gathered}" end
    content:extend({ pandoc.Math("DisplayMath", row), pandoc.Span(number or "") })
  elseif kind == "align" or kind == "gather" then
    local rows = rows_of(body)
    for position, text in ipairs(rows) do
      local row, number = number_row(text, content)
      rows[position] = row .. (number and " && \\qquad\\text{" .. number .. "}" or "")
    end
    local aligned = "\\begin{aligned}" .. table.concat(rows, "\\\\") .. "\\end{aligned}"
    content:insert(pandoc.Math("DisplayMath", aligned))
  else
    return nil
  end
  return pandoc.Span(content, { class = "equation" }), false
end

local function resolve(link)
  local label = link.attributes["reference"]
  if not label then return nil end
  local number = numbers[label] or pandoc.utils.stringify(link.content)
  if number == "[" .. label .. "]" then pandoc.log.warn("Undefined reference: " .. label) end
  link.content = link.attributes["reference-type"] == "eqref" and "(" .. number .. ")" or number
  return link
end

return {
  {
    traverse = "topdown",
    Header = number_header,
    Table = number_float,
    Figure = number_float,
    Div = read_div,
    Math = number_equation,
  },
  { Link = resolve, Table = group_rows },
}
