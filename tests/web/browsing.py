"""What a person does on a page."""

from playwright.sync_api import expect


def press(within, name):
    within.get_by_role("button", name=name, exact=True).click()


def follow(page, name):
    page.get_by_role("link", name=name, exact=True).first.click()


def agree(page, name):
    press(page.get_by_role("dialog"), name)


def told(page, text):
    expect(page.locator(".notice")).to_contain_text(text)
