-- A Markdown page has its title as its first heading, so that it reads well in a clone too. Make that the page's title.
function Pandoc(document)
  local first = document.blocks[1]
  if not document.meta.title and first and first.t == "Header" and first.level == 1 then
    document.meta.title = document.blocks:remove(1).content
  end
  return document
end
