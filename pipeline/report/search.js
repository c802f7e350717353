// A large factor's levels come packed, strongest first, and are unpacked only when someone searches them.
const FOUND_SHOWN = 50;
const unpacked = new WeakMap();

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (each) => each.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const [names, effects, reaches, shares] = await new Response(stream).json();
  return { names, effects, reaches, shares, folded: names.map((name) => name.toLowerCase()) };
}

// The recipes are those of units.py. One that is not known here stays on the link's scale, and says so.
function inUnits(effect, recipe) {
  const short = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(3))) : "–").replace("-", "−");
  if (recipe === "ratio") return "×" + short(Math.exp(effect));
  if (recipe === "percentage") return (effect > 0 ? "+" : "") + short(100 * Math.expm1(effect)) + "%";
  return short(effect) + (recipe === "plain" ? "" : " (link)");
}

async function search(box) {
  if (!unpacked.has(box)) unpacked.set(box, unpack(box.dataset.levels));
  const { names, effects, reaches, shares, folded } = await unpacked.get(box);
  const wanted = box.value.trim().toLowerCase();
  const exact = [], others = [];
  folded.forEach((name, at) => name.includes(wanted) && (name === wanted ? exact : others).push(at));
  const found = exact.concat(others);

  const body = document.createElement("tbody");
  for (const at of found.slice(0, FOUND_SHOWN)) {
    const row = body.insertRow(), reach = reaches[at] ?? NaN;
    row.insertCell().textContent = names[at];
    for (const effect of [effects[at], effects[at] - reach, effects[at] + reach]) {
      const cell = row.insertCell();
      JSON.parse(box.dataset.units).forEach((recipe, number) => {
        const span = cell.appendChild(document.createElement("span"));
        span.className = `units${number}`;
        span.textContent = inUnits(effect, recipe);
      });
    }
    row.insertCell().textContent = shares[at] < 0.0005 ? "<0.1%" : (100 * shares[at]).toFixed(1) + "%";
  }
  box.parentNode.querySelector("tbody").replaceWith(body);
  const cut = found.length > FOUND_SHOWN ? `; the ${FOUND_SHOWN} strongest are listed` : "";
  box.nextElementSibling.textContent = `${found.length.toLocaleString("en")} found${cut}`;
}
document.addEventListener("input", ({ target }) => target.dataset.levels && search(target));
