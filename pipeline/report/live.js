// Replacing <main>, and not the page, keeps the reader's place and outlives a restart of the run.
async function refresh() {
  try {
    const reply = await fetch(location.href, { cache: "no-store" });
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    for (const { id } of document.querySelectorAll("details[open]")) {
      page.getElementById(id)?.setAttribute("open", "");
    }
    const inputs = [...document.querySelectorAll("input")], focused = document.activeElement?.id;
    document.querySelector("main").replaceWith(document.adoptNode(page.querySelector("main")));
    for (const old of inputs) {
      const input = document.getElementById(old.id);
      if (input) Object.assign(input, { checked: old.checked, value: old.value });
      if (input?.dataset.levels && input.value) search(input);
    }
    if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
  } catch {
    document.querySelector(".live").textContent = "the run is not answering";
  }
  setTimeout(refresh, 3000);
}
setTimeout(refresh, 3000);
