const slider = document.getElementById("time");
function show() {
  for (const frame of document.querySelectorAll("[data-frame]")) {
    frame.hidden = frame.dataset.frame !== slider.value;
  }
  slider.setAttribute("aria-valuetext", document.querySelector("output").innerText);
}
if (slider) {
  slider.addEventListener("input", show);
  show();
}
