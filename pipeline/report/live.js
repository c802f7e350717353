// Replacing <main>, and not the page, keeps the reader's place and outlives a restart of the run.
async function refresh() {
  try {
    const reply = await fetch(location.href, { cache: "no-store" });
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    for (const { id } of document.querySelectorAll("details[open]")) {
      page.getElementById(id)?.setAttribute("open", "");
    }
    document.querySelector("main").replaceWith(document.adoptNode(page.querySelector("main")));
  } catch {
    document.querySelector(".live").textContent = "the run is not answering";
  }
  setTimeout(refresh, 3000);
}
setTimeout(refresh, 3000);
