// Stepping through a series, with window and level. The site draws each picture.
const form = document.getElementById("viewer");

for (const thumbnail of document.querySelectorAll(".thumbnail img")) {
  thumbnail.addEventListener("error", () => thumbnail.remove());
  if (thumbnail.complete && !thumbnail.naturalWidth) thumbnail.remove();
}

if (form) {
  const pictures = JSON.parse(form.dataset.pictures);
  const { image, level, width } = form.elements;
  const [screen, view, counter, failure] = [".screen", "img", "output", ".failure"].map((part) =>
    form.querySelector(part),
  );
  let loading = false;
  let remembering;

  const current = () => {
    let frame = image.valueAsNumber;
    for (const [uid, frames, side, ...own] of pictures) {
      if (frame <= frames) return { uid, frame, side, own };
      frame -= frames;
    }
  };

  // With one of the two typed, the other is the image's own.
  const windowNow = () =>
    [level, width].map((field, at) => (field.value ? field.valueAsNumber : current().own[at]));

  const source = () => {
    const { uid, frame, side } = current();
    const asked = new URLSearchParams({ frame, side });
    const [centre, span] = windowNow();
    if ((level.value || width.value) && span > 0) {
      asked.set("level", centre);
      asked.set("width", span);
    }
    return `${form.dataset.base}/${encodeURIComponent(uid)}/picture?${asked}`;
  };

  const explain = async (url) => {
    const text = await fetch(url).then((response) => response.text(), () => "");
    const page = new DOMParser().parseFromString(text, "text/html");
    const why = page.querySelector(".notice") ?? page.querySelector("h1");
    failure.textContent = why?.textContent ?? "This image cannot be shown.";
  };

  // One request at a time. The counter moves with the picture, so it never names another.
  const show = async () => {
    if (loading) return;
    loading = true;
    for (let url; url !== source(); ) {
      const at = image.value;
      view.src = url = source();
      failure.hidden = await view.decode().then(() => true, () => false);
      if (!failure.hidden) await explain(url);
      counter.value = `${at} / ${image.max}`;
      view.alt = `Image ${at} of ${image.max}`;
    }
    loading = false;
  };

  const change = () => {
    show();
    clearTimeout(remembering);
    remembering = setTimeout(() => {
      const url = new URL(location);
      for (const [key, value] of new FormData(form)) {
        url.searchParams.set(key, value);
      }
      history.replaceState(null, "", url);
    }, 300);
  };

  const step = (by) => {
    image.valueAsNumber += by;
    change();
  };

  // In 300ths of the window, which suits any range of values.
  const adjust = ([centre, span], right, down) => {
    const rounded = (value) => (span > 50 ? Math.round(value) : +value.toPrecision(4));
    width.value = Math.max(rounded(span * Math.exp(right / 300)), 0.001);
    level.value = rounded(centre + (span * down) / 300);
    change();
  };

  form.addEventListener("input", change);
  form.addEventListener("submit", (event) => event.preventDefault());
  for (const button of form.querySelectorAll("[data-window]")) {
    button.addEventListener("click", () => {
      [level.value = "", width.value = ""] = button.dataset.window.split(",");
      change();
    });
  }
  screen.addEventListener("wheel", (event) => {
    if (event.ctrlKey || image.max === "1") return;
    event.preventDefault();
    step(Math.sign(event.deltaY));
  });
  screen.addEventListener("keydown", (event) => {
    const arrows = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
    const jump = { PageUp: -10, PageDown: 10, Home: -image.max, End: +image.max }[event.key];
    const [right, down] = arrows[event.key] ?? [0, 0];
    if (event.altKey || event.metaKey || !(right || down || jump)) return;
    event.preventDefault();
    if (event.shiftKey) adjust(windowNow(), 15 * right, 15 * down);
    else step(jump ?? right + down);
  });
  screen.addEventListener("pointerdown", (start) => {
    if (start.button) return;
    const from = windowNow();
    screen.setPointerCapture(start.pointerId);
    screen.onpointermove = (now) => adjust(from, now.x - start.x, now.y - start.y);
    screen.onlostpointercapture = () => (screen.onpointermove = null);
  });
  show();
}
