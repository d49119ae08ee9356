"""Driving the explorer in Debian's Chromium. The benchmarks use it too."""

import contextlib
import shutil

CHROMIUM = shutil.which("chromium")


class Tab:
    def __init__(self, page, url):
        self.page, self.errors, self.requests = page, [], []
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("request", lambda request: self.requests.append(request.url))
        page.set_default_timeout(60_000)
        page.goto(url)
        self.wait("named('map') && Bokeh.documents[0].is_idle")

    def _script(self, expression):
        named = "const named = name => [...window.Bokeh?.documents[0]?.all_models ?? []].findLast(x => x.name == name)"
        return f"() => {{ {named}; return {expression} }}"

    def read(self, expression):
        return self.page.evaluate(self._script(expression))

    def wait(self, expression):
        self.page.wait_for_function(self._script(f"Boolean({expression})"), polling=10)

    def sees(self, text):
        self.page.get_by_text(text).first.wait_for()

    @property
    def values(self):
        return self.read("Array.from(named('cells').data.value[0])")

    def slide(self, number):
        """One place to the right, by the keyboard."""
        self.page.locator(".noUi-handle, .bk-handle").nth(number).press("ArrowRight")

    def spot(self, column, row):
        """Where a cell is on the screen."""
        view = "Bokeh.index.find_one(named('map'))"
        return self.read(
            f"[{view}.el.getBoundingClientRect().x + {view}.frame.x_scale.compute({column} + 0.5), "
            f"{view}.el.getBoundingClientRect().y + {view}.frame.y_scale.compute({row} + 0.5)]"
        )

    def click(self, column, row):
        self.page.mouse.click(*self.spot(column, row))

    def hover(self, column, row):
        self.page.mouse.move(*self.spot(column, row), steps=3)


@contextlib.contextmanager
def chromium():
    """Yields a function that opens an address in a new tab."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-background-networking"])
        yield lambda url: Tab(browser.new_page(viewport={"width": 1500, "height": 800}), url)
        browser.close()
