// Filters the ledger by its two menus, which a link may set: ledger.html?verdict=differs
for (const form of document.querySelectorAll("form.filters")) {
  const rows = [...document.querySelectorAll("#entries tbody tr")];
  const menus = [...form.querySelectorAll("select")];
  const apply = () => {
    for (const row of rows) {
      row.hidden = menus.some((menu) => menu.value && menu.value !== row.dataset[menu.name]);
    }
    const shown = rows.filter((row) => !row.hidden).length;
    form.querySelector("output").value = `${shown} of ${rows.length} entries`;
  };
  const asked = new URLSearchParams(location.search);
  for (const menu of menus) {
    menu.value = asked.get(menu.name) ?? "";
    menu.addEventListener("change", apply);
  }
  form.hidden = false;
  apply();
  if (menus.some((menu) => menu.value)) form.scrollIntoView();
}
