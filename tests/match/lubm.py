"""LUBM's eight queries that need no inference, with their published counts."""

DEPARTMENT = "http://www.Department0.University0.edu"
QUERIES = {
    1: (4, f'(x:GraduateStudent!)-[:takesCourse!]->({{id: "{DEPARTMENT}/GraduateCourse0"!}})'),
    2: (
        0,
        "(x:GraduateStudent!)-[:memberOf!]->(z:Department!)-[:subOrganizationOf!]->(y:University!),"
        "(x)-[:undergraduateDegreeFrom!]->(y)",
    ),
    3: (
        6,
        f'(x:Publication!)-[:publicationAuthor!]->({{id: "{DEPARTMENT}/AssistantProfessor0"!}})',
    ),
    4: (
        34,
        "(x:FullProfessor|AssociateProfessor|AssistantProfessor!)"
        f'-[:worksFor!]->({{id: "{DEPARTMENT}"!}})',
    ),
    7: (
        67,
        f'({{id: "{DEPARTMENT}/AssociateProfessor0"!}})-[:teacherOf!]->(y)<-[:takesCourse!]-(x)',
    ),
    8: (
        7790,
        "(x:GraduateStudent|UndergraduateStudent!)-[:memberOf!]->(y:Department!)"
        '-[:subOrganizationOf!]->({id: "http://www.University0.edu"!})',
    ),
    9: (208, "(x)-[:advisor!]->(y)-[:teacherOf!]->(z), (x)-[:takesCourse!]->(z)"),
    14: (5916, "(x:UndergraduateStudent!)"),
}
