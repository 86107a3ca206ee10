"""Legacy encodings: read right, or asked about with the right reading on show."""

import pytest

from bssmf import read

WESTERN = [
    "Zoé Amélie Hélène Loïc Benoît Jérôme François Cœur Noël Ève août Molière",
    "Müller Größe Jürgen Äpfel Søren Bjørn Åse Kjærlighet Høyer Päivi Jääskeläinen",
    "Muñoz Peña ¿Qué? João Conceição Camões Inês Niccolò Forlì città più caffè",
    "Þór Guðrún Sigurður Alien³ m² µg/m³ °C £5 €9 O’Neil “Up” 1º Nº Café® à",
]
OTHER = {
    "cp1250": "Łukasz Paweł Wiśniewski Kamiński Jiří Dvořák Němec Čapek Petrović Erdős Ştefan",
    "iso8859_2": "Michał Đuro Wąsik Śliwa Miloš",
    "cp1251": "Иван Ольга Ян Пётр Наталья Сергей Дмитрий Елена",
    "koi8_r": "Иван Ольга Наталья Сергей Дмитрий Елена",
    "gb18030": "张伟 王芳 李娜 刘洋 陈静 杨军 赵敏",
    "big5": "張偉 王芳 陳靜 林志明",
    "cp932": "田中 佐藤 鈴木 山田 さくら タロウ 高橋 山本",
    "euc_jp": "田中 佐藤 鈴木 さくら",
    "cp949": "김민준 이서연 박지훈",
}


@pytest.fixture
def users(tmp_path):
    def written_and_read(names, page, **hints):
        lines = ["user,item,rating", *(f"{name},a,4" for name in names)]
        (tmp_path / "file").write_bytes("\n".join(lines).encode(page))
        return read(tmp_path / "file", **hints).column_labels.tolist()

    return written_and_read


@pytest.mark.parametrize("name", " ".join(WESTERN).split())
def test_one_western_name_needs_no_flag(users, name):
    assert users([name], "cp1252") == [name]


@pytest.mark.parametrize(
    ("page", "name"), [(page, name) for page, names in OTHER.items() for name in names.split()]
)
def test_one_name_in_another_code_page_is_asked_about(users, page, name):
    with pytest.raises(ValueError, match="--encoding"):
        users([name], page)
    assert users([name], page, encoding=page) == [name]


@pytest.mark.parametrize("page", OTHER)
def test_the_question_shows_the_right_reading(users, page):
    names = OTHER[page].split()[:3]
    with pytest.raises(ValueError, match=f"{page} \\([\\w ]+\\) reads '{', '.join(names)}'"):
        users(names, page)


@pytest.mark.parametrize(
    ("page", "text"),
    [
        ("cp1251", "Война и мир,Преступление и наказание,Мастер и Маргарита,Отцы и дети,Идиот"),
        ("gb18030", "我们的生活,中国人民的朋友,一个人的时间,大学生活,北京的春天,这是我的家"),
        ("cp932", "となりのトトロ,千と千尋の神隠し,もののけ姫,風の谷のナウシカ,天空の城ラピュタ"),
    ],
    ids=["Russian", "Chinese", "Japanese"],
)
def test_enough_text_needs_no_flag(users, page, text):
    assert users(text.split(","), page) == sorted(text.split(","))
