// uPlot fails to load where the browser's language is not a valid tag, such as the "en-US@posix"
// of a Linux panel with no locale set. This runs before it.
try {
  Intl.getCanonicalLocales(navigator.language);
} catch {
  Object.defineProperty(navigator, "language", { value: "en-US" });
}
